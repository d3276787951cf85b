package main

func Example() {
	main()
	// Output:
	// hello, Bob
	// from Alice: true
}
