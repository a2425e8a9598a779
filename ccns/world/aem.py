from ccns_nav.files import parse_aem as parse_aem
