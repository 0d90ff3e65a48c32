"""From a step of the plan to its micro-batches: the sampler, the loader and its workers."""
