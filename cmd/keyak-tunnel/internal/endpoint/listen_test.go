package endpoint

import (
	"strings"
	"testing"
)

func TestAddressesThatWouldBindMoreAreRefused(t *testing.T) {
	for host, want := range map[string]string{
		"239.1.2.3": "multicast", "[::ffff:239.1.2.3]": "multicast", "[ff02::fb%eth0]": "multicast", "[::%eth0]": "every interface",
	} {
		check := func(text string, err error) {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%s: got %v, want %q", text, err, want)
			}
		}
		_, err := ParseListen(host + ":5001")
		check(host, err)
		_, err = ParseForwards(SOCKS, host+":5001")
		check("SOCKS on "+host, err)
		for _, mode := range []Mode{Local, Reverse} {
			for _, rest := range []string{":5001:h:1", ":5001:h:1/udp", ":5001-5002:h:1-2/udp", ":5001:/a"} {
				_, err = ParseForwards(mode, host+rest)
				check(host+rest, err)
			}
			if _, err := ParseForwards(mode, "5001:"+host+":5001/udp"); err != nil {
				t.Errorf("%s as a target: %v", host, err)
			}
		}
	}
}
