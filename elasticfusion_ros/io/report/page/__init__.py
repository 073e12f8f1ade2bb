"""`report.html`: a run for people, in one file that opens offline."""
