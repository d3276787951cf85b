# A receiver expects its own role in the peer's signature. Nobody is then known by a name.
# breaks honest-names.pv run-names-IK run-names-XX
s/= signed(peer, static,/= signed(if peer = C then S else C, static,/
