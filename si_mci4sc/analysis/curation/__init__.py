"""A person's edits of a sorting go in, and its units come out, judged anew.

The automatic result never changes. A curation is a `State` of its spikes, and the `Log` has the edits that lead there.
"""
