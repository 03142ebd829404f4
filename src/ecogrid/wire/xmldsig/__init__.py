"""Verifying an XML signature: one policy, a fast path and a general one."""
