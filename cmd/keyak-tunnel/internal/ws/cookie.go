package ws

import (
	"net/http"
	"slices"
	"strings"
)

// maxCookies bounds what a balancer can have us keep, and send back.
const maxCookies = 4 << 10

// updateCookies returns header after an answer that has set cookies. A balancer leads each
// connection of a link to the same server by them. They go back only to the URL that set
// them, and last no longer than the link, so their attributes do not matter.
func updateCookies(header string, set []*http.Cookie) string {
	cookies, _ := http.ParseCookie(header) // an empty one has none
	for _, c := range set {
		cookies = slices.DeleteFunc(cookies, func(old *http.Cookie) bool { return old.Name == c.Name })
		if c.MaxAge >= 0 {
			cookies = append(cookies, c)
		}
	}
	var pairs []string
	size := 0
	for _, c := range cookies {
		value := c.Value
		if c.Quoted {
			value = `"` + value + `"`
		}
		if pair := c.Name + "=" + value; size+len(pair)+len("; ") <= maxCookies {
			pairs, size = append(pairs, pair), size+len(pair)+len("; ")
		}
	}
	return strings.Join(pairs, "; ")
}
