"""An actor-critic on a diffusion that is fitted to the transitions. docs/fitted.md has the method."""
