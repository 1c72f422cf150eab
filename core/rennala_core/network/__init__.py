"""Links and faults as time goes on, and what each end does about them. Times are given to it."""
