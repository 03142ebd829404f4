"""Puts the services, their bindings and their chores on a site."""

from functools import partial

from fastapi import FastAPI

from ecogrid.errors import InputError
from ecogrid.gateways.interop import json_binding, restores, retention
from ecogrid.gateways.interop.broadcast import Broadcast
from ecogrid.gateways.interop.node import Node
from ecogrid.gateways.interop.openadr import endpoint
from ecogrid.gateways.interop.openadr3 import routes
from ecogrid.gateways.interop.settings import InteropSettings
from ecogrid.gateways.interop.workers import Workers
from ecogrid.gateways.shared.site import Site


def assemble(app: FastAPI, site: Site, settings: InteropSettings) -> None:
    if settings.trust_ven_names and not site.market.settings.http.local_only:
        raise InputError(
            "trust_ven_names lets anyone pose as a VEN, so it needs HTTP on loopback with no "
            "proxy. Take it out of [gateways.interop], and give each VEN a login."
        )
    node, workers = Node(site.market, settings, site.upcoming), Workers()
    restores.check(node)
    json_binding.install(app, site, node, workers)
    endpoint.install(site, node, workers)
    routes.install(app, site, node, workers)
    site.levels.raisers.append(node.events.raised_levels)
    site.service.add_job("distribution of quotes", 0.5, Broadcast(node, site.service))
    site.service.add_job("record of VENs' contacts", 30, node.store_seen)
    site.service.add_job("pruning of interop records", 600, partial(retention.prune, node))
    site.on_close.append(workers.close)
