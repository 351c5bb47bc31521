package fdlimit

import "testing"

func TestQuota(t *testing.T) {
	q := Share(1, 2)
	got := [...]bool{q.Take(), q.Take(), q.Take()}
	q.Return()
	if got != [...]bool{true, true, false} || !q.Take() || q.Used() != 2 {
		t.Errorf("a quota of 2 gave %v and counts %d", got, q.Used())
	}
	if limit := Share(4, 1<<62).limit; uint64(limit) != processLimit()/4 {
		t.Errorf("a quarter of %d is %d", processLimit(), limit)
	}
}
