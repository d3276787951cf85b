# A link need not have the session's peer key. A stolen session is then enough to join,
# and the thief knows the new link's keys.
# breaks resume.pv join-needs-key new-link-secrecy
# pattern IK
s/ suchthat peer = linkPeer//
