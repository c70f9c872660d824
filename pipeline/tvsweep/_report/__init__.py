"""The pages and figures that show a sweep: the report, the viewer and the comparison."""
