"""The whole corpus: the draw by flow, the filters, the split and the funnel."""
