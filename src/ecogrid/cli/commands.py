"""Every top-level command, under its heading in `--help`."""

from ecogrid.cli.lazy_group import Entry

COMMANDS = {
    "To begin with": {
        "demo": Entry(
            "demo:demo",
            "Run a throwaway market of 1,900 households, and watch an optimizer follow it.",
        ),
    },
    "For operators": {
        "init": Entry(
            "operators.init:init",
            "Make a market: its settings, its keys, and trust.pem to hand to optimizers.",
        ),
        "serve": Entry(
            "operators.operate:serve",
            "Run the broker, the publisher, the announcer and HTTP until stopped.",
        ),
        "status": Entry(
            "operators.operate:status",
            "Show how the market is doing. Exits with 1 if there is an alarm.",
        ),
        "announce": Entry(
            "operators.operate:announce",
            "Issue a signed membership announcement now. A running `serve` sends it.",
        ),
        "backup": Entry(
            "operators.operate:backup",
            "Copy the settings, the keys and the store. It is safe while `serve` runs.",
        ),
        "log": Entry(
            "operators.operate:log", "Show who changed what, when and why, the newest first."
        ),
        "move-store": Entry(
            "operators.operate:move_store",
            "Move the store from SQLite to PostgreSQL, and check the copy. Stop `serve` first.",
        ),
        "cluster-node": Entry(
            "operators.cluster:cluster_node",
            "Run one node of a NATS cluster whose retained messages survive the loss of any other.",
        ),
        "stream": Entry("operators.streams:app", "Add, list, show, edit and retire price streams."),
        "prices": Entry("operators.prices:app", "Read, import, fetch, set, clear and show prices."),
        "charges": Entry(
            "operators.charges:charges",
            "List the tariffs in a file of Danish charges, by the names that --charge takes.",
        ),
        "party": Entry(
            "operators.parties:app", "Logins, and their portfolios. No restart is needed."
        ),
        "keys": Entry(
            "operators.keys:app", "Rotate and revoke signers, and issue TLS certificates."
        ),
        "event": Entry(
            "operators.events:app",
            "Call demand-response events, which reach VENs and DRAS clients.",
        ),
    },
    "For researchers": {
        "assign": Entry(
            "researchers.households:assign",
            "Put households on a stream, from now or --from.",
            takes_numbers=True,
        ),
        "unassign": Entry(
            "researchers.households:unassign",
            "Put households on no stream, from now or --from.",
            takes_numbers=True,
        ),
        "history": Entry(
            "researchers.households:history",
            "Show a household's timeline, and every change that was made to it.",
            takes_numbers=True,
        ),
        "undo": Entry(
            "researchers.experiments:undo",
            "Take back what a change has not yet done: to households, prices or a stream.",
        ),
        "audit": Entry(
            "researchers.audit:audit",
            "Verify the archived signed messages again, and compare them with the store.",
        ),
        "experiment": Entry(
            "researchers.experiments:group", "Plan, run and stop randomized experiments."
        ),
        "readings": Entry(
            "researchers.readings:group", "Read meter readings. The market stores none of them."
        ),
        "export": Entry(
            "researchers.export:export", "Write tables for analysis, as CSV or Parquet."
        ),
    },
    "For optimizers": {
        "verify": Entry(
            "optimizers.commands:verify",
            "Check announcements and price messages, in order, as an optimizer would.",
        ),
        "resolve": Entry(
            "optimizers.commands:resolve",
            "Say which stream a household follows, according to signed announcements.",
        ),
        "inspect": Entry(
            "optimizers.commands:inspect", "Show what an announcement says, without verifying it."
        ),
        "watch": Entry(
            "optimizers.commands:watch",
            "Print the streams and prices of households, and then every change, until interrupted.",
        ),
    },
    "For devices that poll": {
        "relay": Entry(
            "devices.relay:relay",
            "Serve one building's prices to its devices, Home Assistant, evcc and EMHASS.",
        ),
        "poll": Entry(
            "devices.price_servers:poll",
            "Ask a price server once, as a device would. Exits with 1 if the price now is unknown.",
        ),
        "dhcp": Entry(
            "devices.price_servers:dhcp", "Tell devices the price host by DHCP, and find it."
        ),
    },
}
