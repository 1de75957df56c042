# A made-up market. `lrv market examples/market.yaml` fits it.
as_of: 2027-02-01
rates: {0.5: 3.1%, 2: 3.3%, 5: 3.4%}
assets:
  INDEX: {spot: 5200, quotes: quotes/index.csv}  # prices, whose forwards come from parity
  BANK: {spot: 61.2, quotes: quotes/bank.csv, dividend: 4%}  # implied vols
  PHARMA: {spot: 184.5, quotes: quotes/pharma.csv, rates: 1%, quanto: {fx_vol: 8%, correlation: -0.2}}
  MINER: {spot: 27.4, vol: 35%, dividend: 2%}
correlations:
  INDEX BANK: 0.65
  INDEX PHARMA: 0.5
  INDEX MINER: 0.55
  BANK PHARMA: 0.35
  BANK MINER: 0.45
  PHARMA MINER: 0.25
