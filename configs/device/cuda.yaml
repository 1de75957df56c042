# @package _global_
# The first GPU. device=cuda:1 picks another.
device: cuda
