// A library that has thread-local storage.

__thread char local[64];
