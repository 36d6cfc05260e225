use rule measure as secuer_streamed with:
    output:
        method(
            "secuer-streamed",
            function="workflow.methods.secuer_streamed:cluster",
            input="file",
            warmup_cells=300_000,
            title="Secuer (ours, streamed)",
            colour="#F4A582",
            marker="o",
            order=130,
            cost={"base_mb": 240, "cell_bytes": 4, "base_seconds": 0.08, "seconds": 1.0},
        ),
