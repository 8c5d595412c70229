"""Each gate's whole error, from one likelihood over a layer's circuits and variants."""
