package kernel

func vectorKernels(int) []Kernel { return nil }

func pays(Kernel) bool { return true }
