app_name: lrv_lightning
header: ""
footer: ""
template: |-
  Learn Monte Carlo points that price a whole box of parameters. `lrv` is the same command.

    python -m lrv_lightning problem=worst_of_put proposal=mc M=4096   train, measure, save
    python -m lrv_lightning -m problem=european_call M=64,256,1024    sweep
    python -m lrv_lightning resume=RUN                                continue a run
    python -m lrv_lightning price RUN book.csv [-o out.csv] [--greeks] [--as-of DATE]
    python -m lrv_lightning market market.yaml                        fit quotes
    python -m lrv_lightning risk RUN book.csv --market FILE --scenarios FILE
    python -m lrv_lightning export RUN -o FOLDER [--name NAME]        one C file
    python -m lrv_lightning report RUN_OR_SWEEP

  Groups, as GROUP=OPTION (`auto` is the problem's own choice):
  $APP_CONFIG_GROUPS
  Common keys:
    M, steps, batch_size, seed          each problem brings defaults that work
    tolerance=3e-3                      in place of M: the cheapest pricer with that L2 error
    problem.domain.NAME=[low,high]      change the box; equal ends fix a parameter
    model=local_vol model.assets=3      the dynamics under a path problem
    optimizer.lr, reference.samples     keys of the chosen options
    backend=auto|fused|torch            device=cuda:1 picks a GPU
    trainer.devices=2                   train on several processes
    hydra.run.dir=FOLDER                overwrite=true replaces a run there

  --cfg job prints every key, --config-dir DIR adds your YAML files, --hydra-help tells the rest.
