package main

import (
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/keyaknet/keyaknet/internal/testkit/wan"
)

const (
	queries       = 20
	queryPatience = 2 * time.Second
)

var answers = unit{name: fmt.Sprint("of ", queries)}

// udpFlags forward the route's ports for UDP as well.
func udpFlags(r *route) (server, client []string) {
	return []string{"--allow", r.target + "/udp"}, []string{"-L", r.entry + ":" + r.target + "/udp"}
}

func udpDirect(r *route) error {
	server, client := udpFlags(r)
	return startKeyak(r, r.middle, r.middle, server, client)
}

// nginxConfig has the buffers of deploy/nginx.conf. It runs as one process, which one signal ends.
const nginxConfig = `daemon off; master_process off; pid nginx.pid; error_log stderr;
events {}
http {
	access_log off;
	client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
	server {
		listen %s;
		location / {
			proxy_pass http://%s;
			proxy_http_version 1.1;
			proxy_set_header Upgrade $http_upgrade;
			proxy_set_header Connection upgrade;
			proxy_buffer_size 64k;
			proxy_buffering off;
			proxy_buffers 4 64k;
		}
	}
}`

// udpBehindNginx puts nginx on the server's host. The route must be from across.
func udpBehindNginx(r *route) error {
	const backend = "127.0.0.1:7480" // every port of that host's loopback is free
	if err := r.write("nginx.conf", fmt.Sprintf(nginxConfig, r.middle, backend)); err != nil {
		return err
	}
	if err := r.serve(r.server, r.middle, "nginx", "-p", r.dir, "-c", "nginx.conf", "-e", "stderr"); err != nil {
		return err
	}
	server, client := udpFlags(r)
	return startKeyak(r, "ws://"+backend+"/", "ws://"+r.middle+"/", server, client)
}

// queriesBesideDownloads counts the queries that are answered in time. The route must be from across.
func queriesBesideDownloads(r *route) (trial, error) {
	var target net.PacketConn
	if err := r.server.(*wan.Host).Do(func() (err error) {
		target, err = net.ListenPacket("udp", r.target)
		return err
	}); err != nil {
		return nil, err
	}
	r.after(func() { _ = target.Close() })
	go func() {
		for buf := make([]byte, shortMessage); ; {
			n, from, err := target.ReadFrom(buf)
			if err != nil {
				return
			}
			_, _ = target.WriteTo(buf[:n], from) // a lost answer is not counted
		}
	}()
	return func(length time.Duration) (float64, error) {
		var answered atomic.Int64
		_, err := r.download(4, settleTurns*length, func() error {
			var group errgroup.Group
			for range queries {
				group.Go(func() error { return r.query(&answered) })
				time.Sleep(length)
			}
			return group.Wait()
		})
		return float64(answered.Load()), err
	}, nil
}

// query asks once from a socket of its own, as a resolver does.
func (r *route) query(answered *atomic.Int64) error {
	conn, err := r.client.Dial("udp", r.entry)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(queryPatience)); err != nil {
		return err
	}
	if roundTrip(conn) == nil {
		answered.Add(1)
	}
	return nil
}
