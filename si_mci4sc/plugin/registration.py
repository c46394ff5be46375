"""Enter the plugin in SpikeInterface's registries, which have no entry point and must be changed in place."""

from spikeinterface.sorters import sorterlist

from si_mci4sc.plugin.sorter import Mci4scSorter


def register() -> None:
    """Make the sorter known. Calling this again changes nothing."""
    name = Mci4scSorter.sorter_name
    sorterlist.sorter_full_list[:] = [other for other in sorterlist.sorter_full_list if other.sorter_name != name]
    sorterlist.sorter_full_list.append(Mci4scSorter)
    sorterlist.sorter_dict[name] = Mci4scSorter
