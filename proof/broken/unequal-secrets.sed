# The two ends get different results from Diffie-Hellman. No honest run then ends.
# breaks honest.pv run-IK run-XX run-IKpsk2 run-XXpsk3 run-refused
# breaks honest-resume.pv run-join
s/serverDH(b, public(a)) = shared(a, b)/serverDH(b, public(a)) = shared(b, a)/
