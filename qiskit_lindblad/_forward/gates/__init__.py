"""From the errors of a cluster of gates to the outcomes of a layer's circuits and variants."""
