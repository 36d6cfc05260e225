name: mirror
datasets: [biase, yan, goolam, deng, pollen, worm, cite_pbmc, pbmc_10x, kidney, pbmc68k,
  bladder, cytof, hashed_lines, moignard_qpcr, xin, bastidas, paul, haber_endocrine,
  camp, saunders, lymphoid, pbmc3k, osmfish, optimalflow]
methods: [secuer, secuer-eigen, secuer-consensus, secuer-plus, secuer-reference, kmeans,
  faiss-kmeans, louvain, leiden, sc3, sc3s, spectral, kmeans-paper, louvain-paper,
  leiden-paper, leiden-sketch, seurat, sc3-own-k, random, truth, secuer-exact, secuer-streamed,
  secuer-reference-consensus, evoc, hdbscan, scranpy, secuer-analyze, scanpy-harmony,
  seurat-harmony, scranpy-analyze]
seeds: 10
large_seeds: 10
sweep_seeds: 3
threads: 1
shared_worker_cells: 40000000
limits:
  seconds: 900
  warmup_seconds: 600
  memory_mb: 21000
  max_cells: {louvain: null, leiden: null, louvain-paper: null, leiden-paper: null,
    leiden-tuned: 150000, secuer-reference-consensus: null, seurat: null, sc3: null,
    sc3-own-k: null, spectral: 30000}
  max_seeds: {louvain-paper: 3, leiden-paper: 3, secuer-reference-consensus: 1, seurat: 1,
    sc3: 3, sc3-own-k: 1, truth: 1, secuer-reference: 3, secuer-exact: 3, louvain: 3,
    leiden: 3, spectral: 3, evoc: 3, hdbscan: 3, scranpy: 3, leiden-sketch: 3}
  by_method: {}
simulations:
  source: auto
  simulators: [jitter, control]
  sizes: []
  seed: 0
  jitter_amount: null
  also: []
experiments:
  accuracy:
    exclude: [secuer-streamed, secuer-eigen, louvain, leiden, louvain-paper, leiden-paper,
      evoc, hdbscan, scranpy, secuer-reference, secuer-reference-consensus, sc3, sc3-own-k,
      seurat]
    also:
    - methods: [secuer-eigen, louvain, leiden, louvain-paper, leiden-paper, evoc,
        hdbscan, scranpy, secuer-reference, seurat]
      datasets: [biase, yan, goolam, deng, pollen, worm, cite_pbmc, pbmc_10x, kidney]
    - methods: [louvain, leiden, evoc, hdbscan, scranpy, secuer-reference, seurat]
      datasets: [hashed_lines, moignard_qpcr, xin, bastidas, paul, haber_endocrine,
        camp, saunders, lymphoid, pbmc3k, osmfish, pbmc68k, bladder]
    - methods: [louvain, leiden, secuer-reference]
      datasets: [optimalflow]
    - methods: [evoc, hdbscan, scranpy, seurat]
      datasets: [optimalflow]
      seeds: 1
    - methods: [secuer-eigen, louvain-paper, leiden-paper]
      datasets: [pbmc68k, bladder]
    - methods: [louvain, leiden, secuer-reference]
      datasets: [cytof]
      seeds: 1
    - methods: [secuer-reference-consensus]
      datasets: [biase, yan, goolam, deng, pollen, worm, cite_pbmc, pbmc_10x, kidney]
    - methods: [sc3, sc3-own-k]
      datasets: [biase, yan, goolam, deng, pollen]
    - methods: [sc3]
      datasets: [worm, pbmc_10x, kidney]
      seeds: 1
    - methods: [louvain, leiden]
      params: {resolution: 0.3}
      datasets: [cite_pbmc, cytof]
      seeds: 1
  scaling:
    seeds: 1
    exclude: [secuer-eigen, sc3, spectral, kmeans-paper, louvain-paper, leiden-paper,
      leiden-tuned, seurat, sc3-own-k, random, truth, secuer-reference-consensus,
      evoc, hdbscan, scranpy]
    also:
    - methods: [louvain-paper, leiden-paper, kmeans-paper, secuer-reference]
      simulators: [jitter]
      sizes: [10000, 50000, 200000, 1000000]
    - methods: [louvain]
      simulators: [jitter]
      sizes: [10000, 50000, 200000]
    - methods: [leiden]
      sizes: [10000, 50000, 200000]
    - methods: [leiden-sketch]
      sizes: [10000, 50000, 200000, 1000000]
    - methods: [secuer]
      simulators: [jitter]
      sizes: [10000, 20000, 30000, 40000, 50000, 60000, 70000, 80000, 90000, 100000,
        200000, 300000, 400000, 500000, 600000, 700000, 800000, 900000, 1000000, 2000000,
        3000000, 4000000, 5000000, 6000000, 7000000, 8000000, 9000000, 10000000, 20000000,
        30000000, 40000000]
    - methods: [secuer, secuer-plus, faiss-kmeans]
      sizes: [10000, 50000, 200000, 1000000, 10000000, 40000000]
    - methods: [secuer-streamed]
      simulators: [jitter]
      sizes: [10000, 50000, 200000, 1000000, 10000000, 40000000]
    - methods: [secuer]
      simulators: [jitter]
      sizes: [10000, 50000, 200000, 1000000, 10000000, 40000000]
      seeds: 3
    - methods: [kmeans, secuer-exact]
      simulators: [jitter]
      sizes: [10000, 50000, 200000, 1000000]
    - methods: [kmeans, kmeans-paper, secuer-reference, secuer-exact]
      simulators: [jitter]
      sizes: [9000000]
    - methods: [secuer-reference]
      simulators: [jitter]
      sizes: [10000000]
    - methods: [kmeans-paper]
      simulators: [jitter]
      sizes: [20000000]
    - methods: [kmeans]
      simulators: [jitter]
      sizes: [20000000, 30000000, 40000000]
  cold:
    runs:
    - methods: [secuer, secuer-reference, louvain-paper, leiden-paper]
      datasets: [biase, yan, goolam, deng, pollen, worm, cite_pbmc, pbmc_10x, kidney]
    - methods: [secuer, secuer-reference, kmeans-paper]
      datasets: [cytof]
      sizes: [1000000]
  resolution:
    methods: [louvain-paper]
    sizes: [20000, 30000, 40000, 50000, 60000]
    values: [1.0, 0.01, 0.0001]
  spectral:
    datasets: [worm, kidney, cite_pbmc]
    sizes: [10000]
  kernel:
    datasets: [pbmc_10x, bladder]
  parameters:
    datasets: [yan, deng, worm, cite_pbmc, pbmc_10x, kidney]
    n_components: [10, 25, 50, 100]
    n_neighbors: [3, 7, 15, 20]
    n_anchors: [200, 500, 1000, 2000]
  preprocessing:
    datasets: [goolam, deng, cite_pbmc]
    methods: [secuer, kmeans, kmeans-paper, louvain, leiden]
    variants: [all, none, no_normalize, no_log, no_selection, no_scale]
  members:
    datasets: [goolam, deng, worm, pbmc_10x]
    values: [2, 5, 10, 20]
  atlas:
    sources: [hashed_lines, moignard_qpcr, xin, bastidas, paul, haber_endocrine, camp,
      saunders, lymphoid, pbmc3k, osmfish, optimalflow]
    separation: 2
    runs:
    - methods: [secuer, secuer-plus, faiss-kmeans, leiden-sketch]
      types: [120]
      sizes: [10000, 50000, 200000, 1000000]
      seeds: 3
      sweeps:
        secuer:
          resolution: [0.5, 2.0, 4.0, 7.0, 10.0, 15.0, 20.0, 30.0]
        secuer-plus:
          level: [0, 1, 2, 3, 4]
        leiden:
          resolution: [0.5, 2.0, 4.0, 7.0, 10.0, 15.0, 20.0, 30.0]
        leiden-sketch:
          resolution: [0.5, 2.0, 4.0, 7.0, 10.0, 15.0, 20.0, 30.0]
        seurat:
          resolution: [2.0, 4.0, 8.0, 15.0, 30.0]
    - methods: [secuer, secuer-plus, faiss-kmeans, leiden-sketch]
      types: [120]
      sizes: [10000000]
      sweeps:
        secuer:
          resolution: [0.5, 2.0, 4.0, 7.0, 10.0, 15.0, 20.0, 30.0]
        secuer-plus:
          level: [0, 1, 2, 3, 4]
        leiden:
          resolution: [0.5, 2.0, 4.0, 7.0, 10.0, 15.0, 20.0, 30.0]
        leiden-sketch:
          resolution: [0.5, 2.0, 4.0, 7.0, 10.0, 15.0, 20.0, 30.0]
        seurat:
          resolution: [2.0, 4.0, 8.0, 15.0, 30.0]
      seeds: 1
    - methods: [secuer, secuer-plus, faiss-kmeans, leiden-sketch]
      types: [30, 60, 240]
      sizes: [50000]
      seeds: 3
      sweeps:
        secuer:
          resolution: [0.5, 2.0, 4.0, 7.0, 10.0, 15.0, 20.0, 30.0]
        secuer-plus:
          level: [0, 1, 2, 3, 4]
        leiden:
          resolution: [0.5, 2.0, 4.0, 7.0, 10.0, 15.0, 20.0, 30.0]
        leiden-sketch:
          resolution: [0.5, 2.0, 4.0, 7.0, 10.0, 15.0, 20.0, 30.0]
        seurat:
          resolution: [2.0, 4.0, 8.0, 15.0, 30.0]
    - methods: [leiden]
      types: [60]
      sizes: [50000]
      sweeps:
        secuer:
          resolution: [0.5, 2.0, 4.0, 7.0, 10.0, 15.0, 20.0, 30.0]
        secuer-plus:
          level: [0, 1, 2, 3, 4]
        leiden:
          resolution: [0.5, 2.0, 4.0, 7.0, 10.0, 15.0, 20.0, 30.0]
        leiden-sketch:
          resolution: [0.5, 2.0, 4.0, 7.0, 10.0, 15.0, 20.0, 30.0]
        seurat:
          resolution: [2.0, 4.0, 8.0, 15.0, 30.0]
      seeds: 1
    - methods: [leiden, seurat]
      types: [30, 240]
      sizes: [50000]
      sweeps:
        secuer:
          resolution: [0.5, 2.0, 4.0, 7.0, 10.0, 15.0, 20.0, 30.0]
        secuer-plus:
          level: [0, 1, 2, 3, 4]
        leiden:
          resolution: [0.5, 2.0, 4.0, 7.0, 10.0, 15.0, 20.0, 30.0]
        leiden-sketch:
          resolution: [0.5, 2.0, 4.0, 7.0, 10.0, 15.0, 20.0, 30.0]
        seurat:
          resolution: [2.0, 4.0, 8.0, 15.0, 30.0]
      seeds: 1
    - methods: [leiden, seurat]
      types: [120]
      sizes: [10000, 50000]
      sweeps:
        secuer:
          resolution: [0.5, 2.0, 4.0, 7.0, 10.0, 15.0, 20.0, 30.0]
        secuer-plus:
          level: [0, 1, 2, 3, 4]
        leiden:
          resolution: [0.5, 2.0, 4.0, 7.0, 10.0, 15.0, 20.0, 30.0]
        leiden-sketch:
          resolution: [0.5, 2.0, 4.0, 7.0, 10.0, 15.0, 20.0, 30.0]
        seurat:
          resolution: [2.0, 4.0, 8.0, 15.0, 30.0]
      seeds: 1
    - methods: [leiden]
      types: [120]
      sizes: [200000, 1000000]
      sweeps:
        leiden:
          resolution: [5.0, 10.0, 20.0]
      seeds: 1
  cohort:
    cells: 2400
    runs:
    - sources: [pbmc3k]
      scenarios: [none, sample, sample_by_type, depth, sex, ambient, cell_cycle, stress,
        clones, doublets, dying, mitochondrial_type, private_type, condition, state,
        gradient, all, one_type]
      samples: [8]
      replicates: 1
      seeds: 1
      sweeps: {}
    - sources: [pbmc3k]
      scenarios: [all]
      samples: [2, 4, 24]
      replicates: 1
      seeds: 1
      sweeps: {}
    - sources: [lymphoid, pbmc3k, bastidas, paul]
      scenarios: [all]
      sweeps:
        secuer-analyze:
          level: [0, 1, 2, 3, 4]
        scanpy-harmony:
          resolution: [0.1, 0.3, 0.6, 1.2, 2.5]
          preset: [tutorial]
        seurat-harmony:
          resolution: [0.1, 0.3, 0.6, 1.2, 2.5]
          preset: [tutorial]
        scranpy-analyze:
          resolution: [0.1, 0.3, 0.6, 1.2, 2.5]
          preset: [tutorial]
      samples: [8]
      replicates: 1
      seeds: 1
  pipelines:
    datasets: [hashed_lines, xin, bastidas, paul, camp, saunders, lymphoid, pbmc3k]
    seeds: 1
    sweeps:
      secuer-analyze:
        level: [0, 1, 2, 3, 4]
      scanpy-harmony:
        resolution: [0.1, 0.3, 0.6, 1.2, 2.5]
        preset: [tutorial]
      seurat-harmony:
        resolution: [0.1, 0.3, 0.6, 1.2, 2.5]
        preset: [tutorial]
      scranpy-analyze:
        resolution: [0.1, 0.3, 0.6, 1.2, 2.5]
        preset: [tutorial]
  granularity:
    datasets: [hashed_lines, moignard_qpcr, xin, bastidas, paul, haber_endocrine,
      camp, saunders, lymphoid, pbmc3k, osmfish, optimalflow]
    max_cells: 15000
    seeds: 1
    sweeps:
      secuer:
        resolution: [0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 5.0, 8.0,
          15.0]
      secuer-plus:
        level: [0, 1, 2, 3, 4]
      louvain:
        resolution: [0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 5.0, 8.0,
          15.0]
      leiden:
        resolution: [0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 5.0, 8.0,
          15.0]
      kmeans: {}
      scranpy:
        resolution: [0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 5.0, 8.0,
          15.0]
      seurat:
        resolution: [0.1, 0.25, 0.5, 1.4, 2.5, 5.0, 10.0]
      hdbscan:
        min_cluster_size: [5, 10, 20, 40, 80, 160]
      evoc:
        base_min_cluster_size: [5, 10, 20, 40, 80, 160]
strict: false
build_environments: true
baseline: null
extra_datasets: []
own_datasets: {}
dataset_options: {}
extra_methods: []
parameters:
  leiden: {backend: igraph}
large_cells: 100000
whole_node: false
node_memory_mb: 256000
figures: {umap_cells: 4000}
