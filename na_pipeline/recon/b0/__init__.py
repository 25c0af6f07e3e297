"""Off-resonance: estimating it, and choosing between an estimate and a map."""
