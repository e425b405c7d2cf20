package text

// maxCompared is how much of a typed word Nearest looks at.
const maxCompared = 64

// Nearest returns the word that takes the fewest edits to become typed. Of
// equals it returns the first.
func Nearest(typed string, words []string) (nearest string) {
	typed = typed[:min(len(typed), maxCompared)]
	least := -1
	for _, word := range words {
		if d := edits(typed, word); least < 0 || d < least {
			nearest, least = word, d
		}
	}
	return nearest
}

// edits counts insertions and deletions, so that two swapped letters, or a word
// cut short, are nearer than another word of the same length.
func edits(a, b string) int {
	common := make([]int, len(b)+1)
	for i := range len(a) {
		diagonal := 0
		for j := range len(b) {
			next := max(common[j], common[j+1])
			if a[i] == b[j] {
				next = diagonal + 1
			}
			diagonal, common[j+1] = common[j+1], next
		}
	}
	return len(a) + len(b) - 2*common[len(b)]
}
