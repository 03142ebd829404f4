"""The most that a reader takes. Each is checked before the work that it bounds."""

MIB = 2**20

MAX_BYTES = 1024 * MIB
"""Of XML, whether it came plain or gzipped."""
MAX_GZIP_BYTES = 256 * MIB
MAX_GZIP_RATIO = 200
"""For anything that inflates past `ANY_RATIO_BYTES`. Real members shrink 4 to 40 times."""
ANY_RATIO_BYTES = 16 * MIB

MAX_MEMBERS = 10_000_000
MAX_STREAMS = 10_000
MAX_PRICE_BYTES = 4 * MIB
MAX_PORTFOLIOS = 10_000
MAX_CONFIRMATION_BYTES = MIB // 4
MAX_CRL_BYTES = 4 * MIB

# A tree costs some forty times its bytes. Our own announcements never become one whole.
MAX_TREE_BYTES = 128 * MIB
MAX_TREE_MARKUP = 6_000_000
"""Tags and attributes, counted as the characters `<` and `=`."""
MAX_DEPTH = 16
MAX_ATTRIBUTES = 16
"""On one element. Canonicalization sorts them in quadratic time."""
MAX_PREFIXES = 16
"""Different namespace prefixes. Canonicalization visits each for every element."""
MAX_CERTIFICATES = 8
MAX_SIGNATURE_ELEMENTS = 100
