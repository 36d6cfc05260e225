use rule measure as sc3 with:
    output:
        method(
            "sc3",
            function="workflow.methods.sc3:cluster",
            needs_k=True,
            input="expression",
            warmup_cells=60,
            title="SC3 (Python port)",
            colour="#332288",
            marker="<",
            order=70,
            cost={
                "base_mb": 430,
                "cell_bytes": 200_000,
                "base_seconds": 0.1,
                "seconds": 150_000,
                "growth": 1.2,
                "warmup_seconds": 10,
                "sample_cells": 5000,
                "labeling_seconds": 2000,
            },
        ),
