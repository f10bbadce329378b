"""From a target to the one value that samplers, estimators and decoders take."""
