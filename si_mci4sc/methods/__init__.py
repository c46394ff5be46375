"""Each published method has a package here. `mci4sc` is the default sorter, whose steps the others borrow."""
