# The small config of slurm_check.py. k-means has many starts, so there is time to cancel it.
name: small
offline: true
datasets: [pbmc68k]
methods: [secuer, kmeans]
parameters:
  kmeans: {n_init: 50}
seeds: 10
threads: 2
limits: {memory_mb: 4000}
simulations:
  simulators: [jitter]
  sizes: [2000, 20_000]
experiments:
  spectral: {datasets: [], sizes: []}
  kernel: {datasets: []}
  parameters: {datasets: []}
  preprocessing: {datasets: []}
