"""What every other part uses: the task, transitions, distributions, trees and checks."""
