$schema: https://json-schema.org/draft/2020-12/schema
description: The benchmark's configuration, after overlay on config/config.yaml. See config/README.md.

$defs:
  name: &name
    type: string
    pattern: '^[A-Za-z0-9][A-Za-z0-9_-]*$'
    description: must be a name of letters, digits, - and _
  names: &names {type: array, items: {type: string}}
  count: &count {type: integer, minimum: 1}
  counts: &counts {type: array, items: *count}
  sizes: &sizes {type: array, items: {type: integer, minimum: 2}}
  positive: &positive {type: number, exclusiveMinimum: 0}
  params: &params
    type: object
    additionalProperties: {type: [number, boolean, "null", string, array, object]}
  simulator: &simulator {enum: [jitter, control]}
  simulators: &simulators {type: array, items: *simulator}
  seeds: &seeds {<<: *count, default: 1}
  sweeps: &sweeps
    default: {}
    type: object
    additionalProperties:
      type: object
      additionalProperties: {type: array, items: {type: [number, string]}}
  own_limits: &own_limits
    type: object
    additionalProperties: false
    properties: {seconds: *positive, warmup_seconds: *positive, memory_mb: *count}

type: object
additionalProperties: false
properties:
  name:
    type: string
    pattern: '^(?!published(-speed)?$)[A-Za-z0-9][A-Za-z0-9_-]*$'
    description: must be a name of letters, digits, - and _, other than those of results/published*
  strict: {type: boolean}
  mirror: {type: [string, "null"]}
  offline: {type: boolean}
  cache: {type: string, minLength: 1}
  build_environments: {type: boolean, default: true}
  baseline: {type: [string, "null"], default: null}

  datasets: *names
  extra_datasets: *names
  own_datasets:
    type: object
    propertyNames: *name
    additionalProperties:
      type: object
      additionalProperties: false
      required: [path, label]
      properties:
        path: {type: string}
        label: {type: string}
        labels: {type: string}
        embedding: {type: string}
        read: *params
        recipe: *params
  dataset_options:
    default: {}
    type: object
    additionalProperties:
      type: object
      additionalProperties: false
      properties: {source: {type: string}, filter: {type: string}}

  methods: *names
  extra_methods: *names
  parameters: {type: object, additionalProperties: *params}

  seeds: *count
  sweep_seeds: *count
  large_seeds: *count
  large_cells: *count

  threads: *count
  whole_node: {type: boolean}
  node_memory_mb: {type: integer, minimum: 2000, default: 256000}
  shared_worker_cells: {type: integer, minimum: 0}
  limits:
    type: object
    additionalProperties: false
    required: [seconds, warmup_seconds, memory_mb, max_cells]
    properties:
      seconds: *positive
      warmup_seconds: *positive
      memory_mb: {type: [integer, "null"], minimum: 1}
      max_cells: {type: object, additionalProperties: {type: [integer, "null"], minimum: 0}}
      max_seeds:
        {default: {}, type: object, additionalProperties: {type: [integer, "null"], minimum: 1}}
      by_method: {default: {}, type: object, additionalProperties: *own_limits}

  simulations:
    type: object
    additionalProperties: false
    required: [source, simulators, sizes, seed, jitter_amount]
    properties:
      source: {type: string}
      simulators: *simulators
      sizes: *sizes
      seed: {type: integer, minimum: 0}
      jitter_amount: {type: [number, "null"], minimum: 0}
      also:
        default: []
        type: array
        items:
          type: object
          additionalProperties: false
          required: [simulator, source, methods, sizes]
          properties:
            simulator: *simulator
            source: {type: string}
            methods: *names
            sizes: *sizes
            seeds: *count
            limits: *own_limits

  experiments:
    type: object
    additionalProperties: false
    required: [accuracy, scaling, resolution, spectral, kernel, parameters, preprocessing, members]
    properties:
      accuracy:
        type: object
        additionalProperties: false
        required: [also]
        properties:
          exclude: {<<: *names, default: []}
          also:
            type: array
            items:
              type: object
              additionalProperties: false
              required: [methods, datasets]
              properties: {methods: *names, datasets: *names, params: *params, seeds: *count}
      scaling:
        type: object
        additionalProperties: false
        required: [seeds, exclude]
        properties:
          seeds: *count
          exclude: *names
          also:
            default: []
            type: array
            items:
              type: object
              additionalProperties: false
              required: [methods, sizes]
              properties: {methods: *names, sizes: *sizes, simulators: *simulators, seeds: *count}
      cold:
        default: {runs: []}
        type: object
        additionalProperties: false
        required: [runs]
        properties:
          runs:
            type: array
            items:
              type: object
              additionalProperties: false
              required: [methods]
              properties: {methods: *names, datasets: *names, sizes: *sizes}
      resolution:
        type: object
        additionalProperties: false
        required: [sizes, values]
        properties:
          methods: {<<: *names, default: [louvain]}
          sizes: *sizes
          values: {type: array, items: *positive}
      spectral:
        type: object
        additionalProperties: false
        required: [datasets, sizes]
        properties: {datasets: *names, sizes: *sizes}
      kernel:
        type: object
        additionalProperties: false
        required: [datasets]
        properties: {datasets: *names}
      parameters:
        type: object
        additionalProperties: false
        required: [datasets, n_components, n_neighbors, n_anchors]
        properties:
          {datasets: *names, n_components: *counts, n_neighbors: *counts, n_anchors: *counts}
      preprocessing:
        type: object
        additionalProperties: false
        required: [datasets, methods, variants]
        properties:
          datasets: *names
          methods: *names
          variants:
            type: array
            items: {enum: [all, none, no_normalize, no_log, no_selection, no_scale]}
      members:
        type: object
        additionalProperties: false
        required: [datasets, values]
        properties: {datasets: *names, values: *counts}
      atlas:
        default: {}
        type: object
        additionalProperties: false
        properties:
          sources: {<<: *names, default: []}
          separation: {type: number, minimum: 0, default: 2}
          runs:
            default: []
            type: array
            items:
              type: object
              additionalProperties: false
              required: [methods, types, sizes]
              properties:
                {methods: *names, types: *sizes, sizes: *sizes, seeds: *seeds, sweeps: *sweeps}
      cohort:
        default: {}
        type: object
        additionalProperties: false
        properties:
          cells: {type: integer, minimum: 100, default: 2400}
          runs:
            default: []
            type: array
            items:
              type: object
              additionalProperties: false
              required: [sources, scenarios]
              properties:
                sources: *names
                scenarios:
                  type: array
                  items:
                    enum:
                      [none, all, one_type, sample, sample_by_type, depth, sex, ambient, cell_cycle,
                       stress, clones, doublets, dying, mitochondrial_type, private_type,
                       condition, state, gradient]
                samples: {<<: *counts, default: [8]}
                replicates: {<<: *count, default: 1}
                seeds: *seeds
                sweeps: *sweeps
      pipelines:
        default: {}
        type: object
        additionalProperties: false
        properties: {datasets: {<<: *names, default: []}, seeds: *seeds, sweeps: *sweeps}
      granularity:
        default: {}
        type: object
        additionalProperties: false
        properties:
          datasets: {<<: *names, default: []}
          max_cells: {<<: *count, default: 15000}
          seeds: *seeds
          sweeps: *sweeps

  figures:
    type: object
    additionalProperties: false
    required: [umap_cells]
    properties:
      umap_cells: {type: integer, minimum: 10}
