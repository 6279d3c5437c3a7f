"""The diffusion prior of PRIMER (Sun et al. 2025, arXiv:2506.11698), which is "the paper" throughout this package.

A diffusion model learns to take noise out of a field, and draws new fields by starting from noise alone. The
`schedule` says how much noise each step holds, the `mollifier` smooths it, the `objective` says what the `network`
learns, and the `samplers` run the steps backwards. `sdedit` brings in a background, and `inpainting` the gauges.
"""
