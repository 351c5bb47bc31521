package coalesce

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"testing"
	"testing/synctest"
	"time"
)

// onPipe gives a story a peer that takes only what it reads, and a fake clock.
func onPipe(t *testing.T, story func(t *testing.T, c, peer net.Conn)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		near, peer := net.Pipe()
		defer peer.Close()
		c := Wrap(near)
		if _, err := c.Write([]byte("first")); err != nil {
			t.Fatal(err)
		}
		synctest.Wait()
		story(t, c, peer)
	})
}

func TestWritesAreJoinedAndIdleHoldsNothing(t *testing.T) {
	onPipe(t, func(t *testing.T, c, peer net.Conn) {
		_, _ = c.Write([]byte("a"))
		_, _ = c.Write([]byte("b"))
		for _, want := range []string{"first", "ab"} {
			got := make([]byte, 9)
			if n, _ := peer.Read(got); string(got[:n]) != want {
				t.Fatalf("read %q, want %q", got[:n], want)
			}
		}
		synctest.Wait()
		if w := c.(*conn); w.queued != nil || w.flushing {
			t.Error("an idle connection holds a buffer or a goroutine")
		}
	})
}

func TestPeerThatNeverReads(t *testing.T) {
	onPipe(t, func(t *testing.T, c, peer net.Conn) {
		_ = c.SetWriteDeadline(time.Now().Add(time.Second))
		var err error
		for taken := 0; err == nil; taken += 1024 {
			if taken > bufferSize {
				t.Fatalf("took %d bytes", taken)
			}
			_, err = c.Write(make([]byte, 1024))
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatalf("got %v, want a timeout", err)
		}
		_ = c.Close()
		time.Sleep(linger + time.Second)
		if n, err := peer.Read(make([]byte, 1)); n != 0 || err == nil {
			t.Error("the connection outlived linger")
		}
	})
}

func TestQueuedBytesOutlastDeadlineAndClose(t *testing.T) {
	onPipe(t, func(t *testing.T, c, peer net.Conn) {
		_ = c.SetWriteDeadline(time.Now())
		_ = c.Close()
		time.Sleep(linger / 2)
		if got, err := io.ReadAll(peer); string(got) != "first" || err != nil {
			t.Errorf("got %q, %v", got, err)
		}
	})
}

func TestFailedWriteIsReported(t *testing.T) {
	onPipe(t, func(t *testing.T, c, peer net.Conn) {
		_ = peer.Close()
		synctest.Wait()
		if _, err := c.Write([]byte("a")); !errors.Is(err, io.ErrClosedPipe) {
			t.Errorf("got %v", err)
		}
	})
}

func TestOrderAndHalfCloseWithSlowReader(t *testing.T) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer ln.Close()
	want := make([]byte, 8<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(want)
	reply := make(chan []byte, 1)
	go func() {
		defer close(reply)
		raw, err := ln.Accept()
		if err != nil {
			return
		}
		c, random := Wrap(raw).(*conn), rand.New(rand.NewPCG(1, 2))
		defer c.Close()
		for rest := want; len(rest) > 0; {
			n := min(len(rest), 1+random.IntN(1<<random.IntN(18)))
			if random.IntN(8) == 0 {
				_, _ = c.ReadFrom(bytes.NewReader(rest[:n]))
			} else {
				_, _ = c.Write(rest[:n])
			}
			rest = rest[n:]
		}
		_ = c.CloseWrite()
		got, _ := io.ReadAll(c)
		reply <- got
	}()
	peer, err := net.Dial("tcp", ln.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	var got bytes.Buffer
	for err == nil {
		_, err = io.CopyN(&got, peer, 300)
	}
	_, _ = peer.Write([]byte("bye"))
	_ = peer.Close()
	if last := <-reply; !bytes.Equal(got.Bytes(), want) || string(last) != "bye" {
		t.Errorf("got %d bytes of %d or in another order; reply %q", got.Len(), len(want), last)
	}
}
