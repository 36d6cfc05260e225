use rule measure as sc3_own_k with:
    output:
        method(
            "sc3-own-k",
            function="workflow.methods.sc3:cluster",
            input="expression",
            warmup_cells=60,
            title="SC3 (port, own K)",
            colour="#8877CC",
            marker="<",
            order=80,
            cost="sc3",
        ),
