# An XX client's delegation travels beside the Noise message. A dishonest holder then signs
# that client's key and swaps the delegation, and the server knows the client by a false name.
# breaks names.pv no-false-name
# pattern XX
s/let payload3 = encrypt(n5, ours) in/let payload3 = encrypt(n5, empty) in out(net, ours);/
s/let theirs = decrypt(n5, payload3) in/let (=empty) = decrypt(n5, payload3) in in(net, theirs: bitstring);/
