package config

import (
	"runtime"
	"testing"
)

func TestSettingsThatNeedOneAddress(t *testing.T) {
	const key = "key = 'alice.key'\n"
	linux := runtime.GOOS == "linux"
	for text, clash := range map[string]bool{
		key + "listen = ':7400'\nadmin = '*:7400'":                 true,
		key + "listen = './s'\nadmin = './s'":                      true,
		key + "listen = ['localhost:1', '127.0.0.1:1']":            true,
		key + "listen = '0.0.0.0:1'\nadmin = 'localhost:1'":        linux,
		key + "listen = '[::1]:1'\nadmin = ':1'":                   linux,
		key + "listen = ['0.0.0.0:1', '[::]:1']":                   false,
		key + "listen = 'localhost:1'\nadmin = '[::1]:1'":          false,
		key + "listen = '127.0.0.1:0'\nadmin = '127.0.0.1:0'":      false,
		clientHead + "socks = '1080'\nadmin = '127.0.0.1:1080'":    true,
		clientHead + "reverse = '80:h:80'\nadmin = '127.0.0.1:80'": false,
	} {
		s, c, err := Load(save(t, text))
		switch {
		case err != nil:
			t.Fatalf("%q: %v", text, err)
		case s != nil:
			err = s.CheckListeners()
		default:
			err = c.CheckListeners()
		}
		if (err != nil) != clash {
			t.Errorf("%q: got %v", text, err)
		}
	}
}
