"""Running the work on Ray, on a laptop or a cluster. This is the only package that imports Ray.

`session` connects, `nodes` says what the cluster can do, `fanout` runs independent tasks, `trainer` and `shards`
run training, and `serve` runs the HTTP service. A few settings that Ray does not offer are made through its private
names, so pyproject.toml holds Ray to the minor version that the tests ran on.
"""
