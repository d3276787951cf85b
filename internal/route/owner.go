package route

import "context"

// An Owner is what the layers above a session add to the context of resume.Dial.
// Either field may be nil.
type Owner struct {
	// Servers returns the client's present list of servers. Any of them may be the
	// session's own process by another way. It must not wait for the session.
	Servers func() []string

	// Reached is called when the first link is made, and before it opens a session.
	// It may take its time, and end the context to call the session off.
	Reached func(Place)
}

type ownerKey struct{}

// WithOwner returns a context for which OwnerOf returns o.
func WithOwner(ctx context.Context, o Owner) context.Context {
	return context.WithValue(ctx, ownerKey{}, o)
}

// OwnerOf returns the zero Owner unless ctx has one.
func OwnerOf(ctx context.Context) Owner {
	o, _ := ctx.Value(ownerKey{}).(Owner)
	return o
}
