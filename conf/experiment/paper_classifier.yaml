# @package _global_
defaults:
  - override /head: classifier

tracking:
  name: paper_classifier
