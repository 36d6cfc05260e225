use rule measure as truth with:
    output:
        method(
            "truth",
            function="workflow.methods.truth:cluster",
            input="truth",
            warmup_cells=0,
            title="True labels",
            colour="#444444",
            marker="o",
            order=270,
            control=True,
            cost="random",
        ),
