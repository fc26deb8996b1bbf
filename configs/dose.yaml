# Does a country's life expectancy rise with its income? Gapminder's 142 countries, every five years
# from 1952 to 2007. The fixed effects remove lasting differences and what all countries share, but
# not whatever raised both income and health in one country, so read the sensitivity bounds.
name: income_and_life
data: {example: gapminder}      # from the causaldata package, with the logarithm of income added
design: dose

outcome: lifeExp
treatment: log_gdp              # one more unit is an income 2.7 times as high
fixed_effects: [country, year]
cluster: country
