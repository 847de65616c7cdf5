"""How wrong would the assumptions have to be?"""
