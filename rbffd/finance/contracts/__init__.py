"""What is paid, and when: options, and the payoffs, rights of exercise and barriers that they are made of."""
