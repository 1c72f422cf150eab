"""Starting servers, workers and supervisors, and what each of those processes runs."""
