"""The service on Ray Serve: a light gateway speaks HTTP, and replicas of the model answer its questions.

The two are apart so that bad input, /health and the page never wait behind sampling, and so that a file which
crashes a reader costs one replica and not the service.
"""

import logging
import os
import socket
import threading
from typing import Any

import ray
from fastapi import FastAPI, HTTPException
from ray import serve as ray_serve
from ray.exceptions import RayActorError
from ray.serve.exceptions import BackPressureError, DeploymentUnavailableError
from ray.serve.handle import DeploymentHandle

import primer_ray  # its Model loads on first use, so the gateway's process does without torch
from primer_ray.config import Config, load_config
from primer_ray.config.section import Section
from primer_ray.distributed.nodes import capacity
from primer_ray.distributed.session import session
from primer_ray.errors import InputError, RunError
from primer_ray.service import access
from primer_ray.service.answers import answer
from primer_ray.service.app import create_app
from primer_ray.service.schemas import Question, Reply

logger = logging.getLogger(__name__)

APPLICATION = "primer"
QUEUE = 32  # questions that may wait for a replica; beyond these, callers get 503


class Forecaster:
    """One replica of the model. It answers one question at a time."""

    def __init__(self, output: str, description: dict[str, Any]) -> None:
        if not ray.get_gpu_ids():  # Ray leaves every GPU in sight of a replica that booked none
            os.environ["CUDA_VISIBLE_DEVICES"] = ""
        self.model = primer_ray.Model.load(output)
        if self.model.describe() != description:
            raise RunError(f"The model in {output} changed while it was being served. Restart the service.")

    def answer(self, question: Question) -> Reply:
        return answer(self.model, question)


@ray_serve.ingress()
class Gateway:
    """The HTTP routes. It checks each request, and passes those that need the model to a replica."""

    def __init__(self, forecaster: DeploymentHandle, description: dict[str, Any], token: str | None) -> None:
        self.forecaster = forecaster
        self.routes = create_app(description, self.ask, token)

    def __serve_build_asgi_app__(self) -> FastAPI:
        return self.routes

    async def ask(self, question: Question) -> Reply:
        try:
            return await self.forecaster.answer.remote(question)
        except BackPressureError:
            cause = "The queue is full."
        except (RayActorError, DeploymentUnavailableError):
            cause = "The model's replica was lost."
        raise HTTPException(503, f"{cause} Try again shortly.", {"Retry-After": "5"})


def _describe(config: Config) -> dict[str, Any]:
    """From the model's header. Loading its weights here would put them on a GPU that nobody booked."""
    from primer_ray.ensemble.model import describe_stored

    return describe_stored(config.output)


def _bind(config: Config, description: dict[str, Any], **options: Any) -> ray_serve.Application:
    replica = ray_serve.deployment(max_ongoing_requests=1, max_queued_requests=QUEUE, **options)(Forecaster)
    # It admits more calls than that queue holds, so the queue fills first and /health gets through.
    gateway = ray_serve.deployment(
        max_ongoing_requests=4 * QUEUE, max_queued_requests=QUEUE, ray_actor_options={"num_cpus": 0}
    )(Gateway)
    shown = description | {"simulated": config.simulated}
    return gateway.bind(replica.bind(config.output, description), shown, access.configured_token())


class Arguments(Section):
    """The `args` of the application in serve.yaml."""

    config: str


def application(arguments: Arguments) -> ray_serve.Application:
    """The builder that serve.yaml names. Replicas and their resources are set there."""
    config = load_config(arguments.config)
    return _bind(config, _describe(config))


def _scaling() -> dict[str, Any]:
    """From one replica up to one for each GPU, or else for each CPU."""
    gpus = capacity("GPU")
    return {
        "ray_actor_options": {"num_cpus": 1, "num_gpus": min(gpus, 1)},
        "autoscaling_config": {
            "min_replicas": 1,
            "max_replicas": gpus or capacity("CPU"),
            "target_ongoing_requests": 2,
            "upscale_delay_s": 5,
        },
    }


def _require_free(host: str, port: int) -> None:
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except (OSError, OverflowError) as error:
        raise InputError(f"Cannot listen on {host}, port {port}: {error}. Change --host or --port.") from error


def serve(config: Config, host: str = "127.0.0.1", port: int = 8000) -> None:
    """Serve the config's trained model until interrupted.

    Args:
        config: Its `output` holds the model.
        host: The address to listen on. Any but loopback needs PRIMER_TOKEN.
        port: The port to listen on.
    """
    access.require_token_for(host)
    _require_free(host, port)
    description = _describe(config)
    with session():
        try:
            ray_serve.start(proxy_location="HeadOnly", http_options={"host": host, "port": port})
            ray_serve.run(_bind(config, description, **_scaling()), name=APPLICATION)
            logger.info("Serving on http://%s:%d; Ctrl-C stops it", f"[{host}]" if ":" in host else host, port)
            threading.Event().wait()
        except KeyboardInterrupt:
            pass
        finally:
            ray_serve.delete(APPLICATION)
            if not ray_serve.status().applications:
                ray_serve.shutdown()
