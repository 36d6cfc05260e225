# scanpy changes from an exact search to a compiled approximate one at 8,192 cells.
use rule measure as leiden with:
    output:
        method(
            "leiden",
            function="workflow.methods.leiden:cluster",
            warmup_cells=8192,
            title="Leiden",
            colour="#00595B",
            marker="v",
            order=170,
            cost="leiden-paper",
        ),
