# For `serve run serve.yaml` and `serve deploy serve.yaml`. See docs/serving.md.
proxy_location: HeadOnly
http_options:
  host: 127.0.0.1  # on any other address, calls are refused unless PRIMER_TOKEN is set where Ray was started
  port: 8000

applications:
  - name: primer
    import_path: primer_ray.distributed.serve:application
    args:
      config: primer-demo/primer.yaml  # of a trained model; on a cluster, an absolute path or a URL
    deployments:
      - name: Forecaster
        max_queued_requests: 32  # beyond these, callers get 503
        ray_actor_options: {num_cpus: 1, num_gpus: 0}  # 0 keeps replicas off every GPU; 1 gives each its own
        autoscaling_config: {min_replicas: 1, max_replicas: 4, target_ongoing_requests: 2, upscale_delay_s: 5}
