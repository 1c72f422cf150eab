"""Flower's FedAvg, with one local step on each client's quota, which makes it minibatch SGD.

It uses `start_server` and `start_client`, whose streams push work to a client that is waiting.
"""

import multiprocessing
import time

import flwr
import numpy as np
from common import SETTING, STEP_SIZE, finish, local_sum

ADDRESS = "127.0.0.1:8080"  # in a network namespace of its own


class Client(flwr.client.NumPyClient):
    def __init__(self, worker):
        self.worker = worker

    def fit(self, parameters, config):
        (x,), quota = parameters, SETTING["quotas"][self.worker]
        total = local_sum(SETTING, self.worker, x, config["epoch"])
        total *= -STEP_SIZE / quota
        total += x
        return [total], quota, {}


def client_main(worker):
    time.sleep(1)  # for the server to listen
    flwr.client.start_client(
        server_address=ADDRESS, client=Client(worker).to_client(), insecure=True
    )


def main():
    size, clock = len(SETTING["powers"]), {}
    manager = flwr.server.SimpleClientManager()

    def configure(number):
        manager.wait_for(size)
        return {"epoch": clock.setdefault("epoch", time.monotonic())}

    class Timed(flwr.server.strategy.FedAvg):
        def aggregate_fit(self, server_round, results, failures):
            parameters, metrics = super().aggregate_fit(server_round, results, failures)
            if server_round == SETTING["rounds"]:
                seconds = time.monotonic() - clock["epoch"]
                finish(SETTING, flwr.common.parameters_to_ndarrays(parameters)[0], seconds)
            return parameters, metrics

    start = flwr.common.ndarrays_to_parameters([np.zeros(SETTING["parameters"], np.float32)])
    strategy = Timed(
        fraction_evaluate=0,
        min_fit_clients=size,
        min_available_clients=size,
        initial_parameters=start,
        on_fit_config_fn=configure,
    )
    for worker in range(size):
        multiprocessing.get_context("spawn").Process(
            target=client_main, args=(worker,), daemon=True
        ).start()
    config = flwr.server.ServerConfig(num_rounds=SETTING["rounds"])
    flwr.server.start_server(
        server_address=ADDRESS, config=config, strategy=strategy, client_manager=manager
    )


if __name__ == "__main__":
    main()
