"""Countries and bidding zones by their ISO 3166 codes and English, German and Danish names."""

# Each begins with its three-letter code and its English name.
COUNTRIES = {
    "AL": "ALB|Albania|Albanien",
    "AT": "AUT|Austria|Österreich|Østrig",
    "BA": "BIH|Bosnia and Herzegovina|Bosnia Herzegovina|Bosnia|Bosnien|Bosnien und Herzegowina"
    "|Bosnien-Hercegovina",
    "BE": "BEL|Belgium|Belgien",
    "BG": "BGR|Bulgaria|Bulgarien",
    "CH": "CHE|Switzerland|Schweiz",
    "CY": "CYP|Cyprus|Zypern|Cypern",
    "CZ": "CZE|Czechia|Czech Republic|Tschechien|Tschechische Republik|Tjekkiet",
    "DE-LU": "DEU|Germany|LUX|Deutschland|Tyskland|Luxembourg|Luxemburg|Germany/Luxembourg"
    "|Deutschland/Luxemburg|Tyskland/Luxembourg",
    "DK": "DNK|Denmark|Dänemark|Danmark",
    "EE": "EST|Estonia|Estland",
    "ES": "ESP|Spain|Spanien",
    "FI": "FIN|Finland|Finnland",
    "FR": "FRA|France|Frankreich|Frankrig",
    "GB": "GBR|United Kingdom|Great Britain|Britain|England|Großbritannien|Vereinigtes Königreich"
    "|Storbritannien",
    "GE": "GEO|Georgia|Georgien",
    "GR": "GRC|Greece|Griechenland|Grækenland",
    "HR": "HRV|Croatia|Kroatien",
    "HU": "HUN|Hungary|Ungarn",
    "IE-SEM": "IRL|Ireland|Irland|Northern Ireland|Nordirland",
    "IT": "ITA|Italy|Italien",
    "LT": "LTU|Lithuania|Litauen",
    "LV": "LVA|Latvia|Lettland|Letland",
    "MD": "MDA|Moldova|Moldau|Moldawien",
    "ME": "MNE|Montenegro",
    "MK": "MKD|North Macedonia|Macedonia|Nordmazedonien|Nordmakedonien",
    "MT": "MLT|Malta",
    "NL": "NLD|Netherlands|The Netherlands|Holland|Niederlande|Nederlandene",
    "NO": "NOR|Norway|Norwegen|Norge",
    "PL": "POL|Poland|Polen",
    "PT": "PRT|Portugal",
    "RO": "ROU|Romania|Rumänien|Rumænien",
    "RS": "SRB|Serbia|Serbien",
    "SE": "SWE|Sweden|Schweden|Sverige",
    "SI": "SVN|Slovenia|Slowenien|Slovenien",
    "SK": "SVK|Slovakia|Slowakei|Slovakiet",
    "TR": "TUR|Turkey|Türkiye|Türkei|Tyrkiet",
    "UA": "UKR|Ukraine",
    "XK": "XKX|Kosovo",
}
SPLIT_COUNTRIES = ("DK", "IT", "NO", "SE")
"""They have several zones, so their prices are no zone's."""

ZONES = {
    "DK1": "Western Denmark|West Denmark|Denmark West|DK West|DK Vest|Vestdanmark|Danmark Vest"
    "|Westdänemark|Dänemark West|West of the Great Belt|Vest for Storebælt",
    "DK2": "Eastern Denmark|East Denmark|Denmark East|DK East|DK Øst|Østdanmark|Danmark Øst"
    "|Ostdänemark|Dänemark Ost|East of the Great Belt|Øst for Storebælt",
    "DE-AT-LU": "Germany/Austria/Luxembourg|Deutschland/Österreich/Luxemburg|DE/LU/AT",
    "IT-North": "Northern Italy|Italy North|Italien Nord|Norditalien",
    "IT-South": "Southern Italy|Italy South|Italien Süd|Süditalien|Syditalien",
}

# They name an area only in the header of a price, as in `German day-ahead price`.
ADJECTIVES = {
    "AT": "austrian|österreichische[rn]?|østrigske?",
    "BE": "belgian|belgische[rn]?|belgiske?",
    "DE-LU": "german|deutsche[rn]?|tyske?",
    "ES": "spanish|spanische[rn]?|spanske?",
    "FI": "finnish|finnische[rn]?|finske?",
    "FR": "french|französische[rn]?|franske?",
    "NL": "dutch|niederländische[rn]?|hollandske?",
}
