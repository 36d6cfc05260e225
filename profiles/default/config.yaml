# Snakemake reads this on every run, whichever --profile is given.
rerun-incomplete: true
show-failed-logs: true
scheduler: greedy
