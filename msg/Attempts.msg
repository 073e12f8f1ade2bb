# How often one kind of closure was tried, and refused.

string kind
int64 attempts
string[] reasons
int64[] refusals  # for each reason
