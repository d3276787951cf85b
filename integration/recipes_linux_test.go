package integration

import (
	"os"
	"os/user"
	"path/filepath"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/internal/testkit/wan"
)

func TestRecipeForRoamingSSH(t *testing.T) {
	r := newRecipe(t, "ssh that survives roaming")
	r.tool("ssh")
	network := wan.ForTest(t, wan.Link{RTT: 30 * time.Millisecond, Mbit: 50})
	sshd := r.sshd(testnet.Must(network.Server.Listen("tcp", "127.0.0.1:0")))
	settings := r.write("server.toml", r.file("server.toml", "127.0.0.1:22", sshd))
	server := r.start(r.commandOn(network.Server, binary, "server", "--config", settings, "--log-format", "json"))
	server.address()

	r.check(os.Mkdir(filepath.Join(r.dir, "tunnel"), 0o700))
	r.check(os.Rename(filepath.Join(r.dir, "client.key"), filepath.Join(r.dir, "tunnel/client.key")))
	r.write("tunnel/client.toml", r.file("client.toml", "work.example.com", network.Server.Addr().String()))
	r.write("ssh_config", r.file("~/.ssh/config", "127.0.0.1:22", sshd)+
		"IdentityFile user\nIdentitiesOnly yes\nBatchMode yes\nHostKeyAlias target\nUserKnownHostsFile known_hosts\n"+
		"User "+testnet.Must(user.Current()).Username)
	typed := r.typed("ssh", "ssh work", "ssh -F ssh_config work cat")
	cmd := r.commandOn(network.Client, typed.Path, typed.Args[1:]...)
	cmd.Env = typed.Env
	keys, echoed := testnet.Must(cmd.StdinPipe()), testnet.Must(cmd.StdoutPipe())
	session := r.start(cmd)
	defer time.AfterFunc(patience, func() { _ = echoed.Close() }).Stop()
	say := func(text string) {
		r.check(testnet.Write(keys, []byte(text)))
		r.wantNext(echoed, []byte(text))
	}

	say("at home")
	r.check(network.MoveClient())
	say("on the train")
	server.awaitLog("link back", `"remote":"`+network.Client.Addr().String())
	r.check(keys.Close())
	session.wantExit(0)
}
