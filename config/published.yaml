# The run behind results/published/: every dataset of a small mirror, and simulations to 40M cells.
# It takes about 2.7 hours on two cores, with 24 GB of memory and 30 GB of disk.
name: mirror

datasets:
  [biase, yan, goolam, deng, pollen, worm, cite_pbmc, pbmc_10x, kidney, pbmc68k, bladder, cytof,
   hashed_lines, moignard_qpcr, xin, bastidas, paul, haber_endocrine,
   camp, saunders, lymphoid, pbmc3k, osmfish, optimalflow]

methods:
  [secuer, secuer-eigen, secuer-consensus, secuer-plus, secuer-reference,
   kmeans, faiss-kmeans, louvain, leiden, sc3, sc3s, spectral,
   kmeans-paper, louvain-paper, leiden-paper, leiden-sketch, seurat, sc3-own-k,
   random, truth, secuer-exact, secuer-streamed, secuer-reference-consensus,
   evoc, hdbscan, scranpy, secuer-analyze, scanpy-harmony, seurat-harmony, scranpy-analyze]

seeds: 10
large_seeds: 10
sweep_seeds: 3

# The slowest baselines use one core, so two timed jobs run in parallel, each on its own core.
threads: 1
shared_worker_cells: 40_000_000
limits:
  seconds: 900
  memory_mb: 21_000
  max_cells:
    {louvain: null, leiden: null, louvain-paper: null, leiden-paper: null,
     secuer-reference-consensus: null, seurat: null, sc3: null, sc3-own-k: null}
  max_seeds:
    {louvain: 3, leiden: 3, louvain-paper: 3, leiden-paper: 3, secuer-exact: 3,
     secuer-reference: 3, secuer-reference-consensus: 1, sc3: 3, spectral: 3,
     evoc: 3, hdbscan: 3, scranpy: 3, leiden-sketch: 3, seurat: 1, sc3-own-k: 1, truth: 1}

simulations:
  # Each method's sizes are under experiments.scaling.also.
  sizes: []
  # Left out for time: the paper's claim about Leiden at its own scale, five
  # copies of each of a million cells. It adds about a quarter of an hour.
  # also:
  #   - {simulator: jitter, source: cytof, methods: [leiden], sizes: [5_000_000],
  #      limits: {seconds: 1_500}}

experiments:
  accuracy:
    # Slow methods run where a claim or the ranking needs them.
    exclude:
      [secuer-streamed, secuer-eigen, louvain, leiden, louvain-paper, leiden-paper, evoc, hdbscan,
       scranpy, secuer-reference, secuer-reference-consensus, sc3, sc3-own-k, seurat]
    also:
      - methods:
          [secuer-eigen, louvain, leiden, louvain-paper, leiden-paper, evoc, hdbscan, scranpy,
           secuer-reference, seurat]
        datasets: &gold_and_silver
          [biase, yan, goolam, deng, pollen, worm, cite_pbmc, pbmc_10x, kidney]
      - methods: [louvain, leiden, evoc, hdbscan, scranpy, secuer-reference, seurat]
        datasets:
          [hashed_lines, moignard_qpcr, xin, bastidas, paul, haber_endocrine,
           camp, saunders, lymphoid, pbmc3k, osmfish, pbmc68k, bladder]
      - {methods: [louvain, leiden, secuer-reference], datasets: [optimalflow]}
      - {methods: [evoc, hdbscan, scranpy, seurat], datasets: [optimalflow], seeds: 1}
      - {methods: [secuer-eigen, louvain-paper, leiden-paper], datasets: [pbmc68k, bladder]}
      # Left out for time: louvain-paper and leiden-paper on cytof.
      - {methods: [louvain, leiden, secuer-reference], datasets: [cytof], seeds: 1}
      - {methods: [secuer-reference-consensus], datasets: *gold_and_silver}
      - {methods: [sc3, sc3-own-k], datasets: [biase, yan, goolam, deng, pollen]}
      - {methods: [sc3], datasets: [worm, pbmc_10x, kidney], seeds: 1}
      - {methods: [louvain, leiden], params: {resolution: 0.3}, datasets: [cite_pbmc, cytof], seeds: 1}
  scaling:
    also:
      - methods: [louvain-paper, leiden-paper, kmeans-paper, secuer-reference]
        simulators: [jitter]
        sizes: &to_1M [10_000, 50_000, 200_000, 1_000_000]
      # The current calls reach a million cells on cytof and in the atlas.
      - {methods: [louvain], simulators: [jitter], sizes: &to_200k [10_000, 50_000, 200_000]}
      - {methods: [leiden], sizes: *to_200k}
      - {methods: [leiden-sketch], sizes: *to_1M}
      - methods: [secuer]
        simulators: [jitter]
        sizes:
          [10_000, 20_000, 30_000, 40_000, 50_000, 60_000, 70_000, 80_000, 90_000,
           100_000, 200_000, 300_000, 400_000, 500_000, 600_000, 700_000, 800_000, 900_000,
           1_000_000, 2_000_000, 3_000_000, 4_000_000, 5_000_000, 6_000_000, 7_000_000,
           8_000_000, 9_000_000, 10_000_000, 20_000_000, 30_000_000, 40_000_000]
      - methods: [secuer, secuer-plus, faiss-kmeans]
        sizes: &to_40M [10_000, 50_000, 200_000, 1_000_000, 10_000_000, 40_000_000]
      - {methods: [secuer-streamed], simulators: [jitter], sizes: *to_40M}
      - {methods: [secuer], simulators: [jitter], sizes: *to_40M, seeds: 3}
      - {methods: [kmeans, secuer-exact], simulators: [jitter], sizes: *to_1M}
      - methods: [kmeans, kmeans-paper, secuer-reference, secuer-exact]
        simulators: [jitter]
        sizes: [9_000_000]
      # The authors' package exceeds the memory limit at 10M; the paper's k-means nears the timeout.
      - {methods: [secuer-reference], simulators: [jitter], sizes: [10_000_000]}
      - {methods: [kmeans-paper], simulators: [jitter], sizes: [20_000_000]}
      - {methods: [kmeans], simulators: [jitter], sizes: [20_000_000, 30_000_000, 40_000_000]}
  cold:
    runs:
      - methods: [secuer, secuer-reference, louvain-paper, leiden-paper]
        datasets: *gold_and_silver
      - {methods: [secuer, secuer-reference, kmeans-paper], datasets: [cytof], sizes: [1_000_000]}
  resolution:
    methods: [louvain-paper]
    sizes: [20_000, 30_000, 40_000, 50_000, 60_000]
  spectral:
    datasets: [worm, kidney, cite_pbmc]
  kernel:
    datasets: [pbmc_10x, bladder]
  parameters:
    datasets: [yan, deng, worm, cite_pbmc, pbmc_10x, kidney]
    n_components: [10, 25, 50, 100]
    n_neighbors: [3, 7, 15, 20]
    n_anchors: [200, 500, 1000, 2000]
  preprocessing:
    datasets: [goolam, deng, cite_pbmc]
  members:
    datasets: [goolam, deng, worm, pbmc_10x]
  atlas:
    runs:
      - methods: &fast [secuer, secuer-plus, faiss-kmeans, leiden-sketch]
        types: [120]
        sizes: *to_1M
        seeds: 3
        sweeps: &atlas_sweeps
          secuer: {resolution: &atlas_resolutions [0.5, 2.0, 4.0, 7.0, 10.0, 15.0, 20.0, 30.0]}
          secuer-plus: &levels {level: [0, 1, 2, 3, 4]}
          leiden: {resolution: *atlas_resolutions}
          leiden-sketch: {resolution: *atlas_resolutions}
          seurat: {resolution: [2.0, 4.0, 8.0, 15.0, 30.0]}
      - {methods: *fast, types: [120], sizes: [10_000_000], sweeps: *atlas_sweeps}
      - {methods: *fast, types: [30, 60, 240], sizes: [50_000], seeds: 3, sweeps: *atlas_sweeps}
      - {methods: [leiden], types: [60], sizes: [50_000], sweeps: *atlas_sweeps}
      - {methods: [leiden, seurat], types: [30, 240], sizes: [50_000], sweeps: *atlas_sweeps}
      - {methods: [leiden, seurat], types: [120], sizes: [10_000, 50_000], sweeps: *atlas_sweeps}
      - methods: [leiden]
        types: [120]
        sizes: [200_000, 1_000_000]
        sweeps: {leiden: {resolution: [5.0, 10.0, 20.0]}}
  cohort:
    runs:
      - sources: [pbmc3k]
        scenarios:
          [none, sample, sample_by_type, depth, sex, ambient, cell_cycle, stress, clones, doublets,
           dying, mitochondrial_type, private_type, condition, state, gradient, all, one_type]
      - {sources: [pbmc3k], scenarios: [all], samples: [2, 4, 24]}
      - sources: [lymphoid, pbmc3k, bastidas, paul]
        scenarios: [all]
        sweeps: &pipeline_sweeps
          secuer-analyze: *levels
          scanpy-harmony: &peer_settings {resolution: [0.1, 0.3, 0.6, 1.2, 2.5], preset: [tutorial]}
          seurat-harmony: *peer_settings
          scranpy-analyze: *peer_settings
  pipelines:
    datasets: [hashed_lines, xin, bastidas, paul, camp, saunders, lymphoid, pbmc3k]
    sweeps: *pipeline_sweeps
  granularity:
    sweeps:
      secuer:
        resolution: &resolutions [0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 5.0, 8.0, 15.0]
      louvain: {resolution: *resolutions}
      leiden: {resolution: *resolutions}
      scranpy: {resolution: *resolutions}
      seurat: {resolution: [0.1, 0.25, 0.5, 1.4, 2.5, 5.0, 10.0]}
      hdbscan: {min_cluster_size: &least_cells [5, 10, 20, 40, 80, 160]}
      evoc: {base_min_cluster_size: *least_cells}
