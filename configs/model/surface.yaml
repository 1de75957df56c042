# A local vol with a shape for each tenor. `price --market` fits all its parameters to quotes.
_target_: lrv_lightning.models.Surface
assets: 1
