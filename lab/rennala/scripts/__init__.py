"""`rennala launch`, in the process that runs the script to its end."""
