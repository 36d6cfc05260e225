use rule measure as secuer with:
    output:
        method(
            "secuer",
            function="workflow.methods.secuer:cluster",
            warmup_cells=300_000,
            title="Secuer (ours)",
            colour="#D55E00",
            marker="o",
            order=10,
            cost={"base_mb": 215, "cell_bytes": 3, "base_seconds": 0.04, "seconds": 0.2},
        ),
